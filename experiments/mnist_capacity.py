"""Recall of noisy MNIST digits against how many are stored, for every rule."""

import common

if __name__ == "__main__":
    common.capacity(__file__)
