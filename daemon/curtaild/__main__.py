"""The `curtaild` command."""

import gc
import os


def main() -> None:
    # The matrices are small: threads cost more than they save, and would change the order of sums.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A large fleet is read as a million small objects with no cycles, which the default would keep rescanning.
    gc.set_threshold(100_000)
    from curtaild.cli.app import run

    run()


if __name__ == "__main__":
    main()
