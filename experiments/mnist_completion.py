"""Completion of MNIST digits with a half or a box hidden, against the stored count."""

import common

if __name__ == "__main__":
    common.run_capacity(__file__)
