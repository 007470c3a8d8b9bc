"""The `gfmesh` command, and `python -m gfmesh`."""

from gfmesh._own import load


def main() -> None:
    load("launch.cli").main()


if __name__ == "__main__":
    main()
