"""All analyses of a session the size of Goncalves et al.'s: 160 x 160 x 36, 9 runs of 100 volumes.

python benchmarks/disparity.py [FOLDER]; a data set already simulated in FOLDER is used again.
"""

from preprocessing import measure_study

STUDY = "--sessions 1 --runs 9 --matrix 160 160 36 --preprocessed"

if __name__ == "__main__":
    measure_study("disparity", STUDY)
