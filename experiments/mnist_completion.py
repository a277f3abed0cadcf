"""Completion of MNIST digits with a half or a box hidden, against the stored count."""

import sys

import common


def main(argv: list[str] | None = None) -> int:
    return common.capacity(__file__, argv)


if __name__ == "__main__":
    sys.exit(main())
