"""All analyses of a participant the size of Henderson et al.'s: 14 runs and 10 regions.

python benchmarks/position_study.py [FOLDER]; a data set already simulated in FOLDER is used again.
"""

from preprocessing import measure_study

STUDY = "--regions 10 --matrix 36 40 34 --runs 14 --localizer-runs 0 --preprocessed --no-anatomy"

if __name__ == "__main__":
    measure_study("depth", STUDY)
