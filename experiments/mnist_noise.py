"""Recall of MNIST digits against the noise level and the stored count, for every rule."""

import sys

import common


def main(argv: list[str] | None = None) -> int:
    return common.capacity(__file__, argv)


if __name__ == "__main__":
    sys.exit(main())
