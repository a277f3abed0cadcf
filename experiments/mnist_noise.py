"""Recall of MNIST digits against the noise level and the stored count, for every rule."""

import common

if __name__ == "__main__":
    common.run_capacity(__file__)
