"""The `coverindex` command. Commands import the engine only when they run, so help is quick."""

from coverindex.cli.app import main

__all__ = ["main"]
