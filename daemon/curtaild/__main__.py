"""The `curtaild` command."""

import os


def main() -> None:
    # The matrices are small: threads cost more than they save, and would change the order of sums.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from curtaild.cli.app import run

    run()


if __name__ == "__main__":
    main()
