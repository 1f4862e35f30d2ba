"""The ocular dominance analyses."""

from calibration import odc_columns, odc_depth, odc_maps, odc_series
from calibration.suite import Suite

SUITE = Suite(
    "odc",
    odc_series.data_set,
    odc_series.WEAK_SIGNAL,
    (*odc_maps.ANALYSES, *odc_columns.ANALYSES, *odc_depth.ANALYSES),
)
