"""The process of the ``gumfield`` command. ``gumfield.cli.main`` is the command within any."""

from gumfield._support import interrupts


def main() -> None:
    interrupts.end_process_at_signals()
    from gumfield import cli  # Only now, since Ctrl-C may come during the imports.

    cli.main()


if __name__ == "__main__":
    main()
