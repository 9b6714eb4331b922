from coverindex.cli import arguments, output


def info(index: arguments.IndexOrServer, as_json: arguments.Json = False) -> None:
    """Show the size and make-up of an index."""
    with arguments.open_index(index) as opened:
        facts = opened.info()
    if as_json:
        output.print_json(facts)
    else:
        output.print_table((name.replace("_", " "), value) for name, value in vars(facts).items())
