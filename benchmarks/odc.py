"""All analyses of a session the size of de Hollander et al.'s: 10 runs of 192 x 192 x 34 x 66.

python benchmarks/odc.py [FOLDER]; a data set already simulated in FOLDER is used again.
"""

from preprocessing import measure_study

STUDY = "--runs 5 --matrix 192 192 34 --prf-runs 0 --regions --preprocessed"

if __name__ == "__main__":
    measure_study("odc", STUDY)
