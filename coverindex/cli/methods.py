from typing import Annotated

import typer

from coverindex.cli import arguments, output


def methods(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Explain this method's options.")
    ] = None,
    as_json: arguments.Json = False,
) -> None:
    """List the methods that `evaluate` takes, with their options and sources."""
    from coverindex.methods.front_ends.kinds import ANALYSIS
    from coverindex.methods.registry import FAMILIES, family_named, resolve

    for family in FAMILIES.values() if name is None else [family_named(name)]:
        audio = resolve(family.name).recipe.front_end != ANALYSIS
        options = {
            key: {"default": option.default_text(), "takes": option.allowed(), "help": option.help}
            for key, option in family.options.items()
        }
        if as_json:
            facts = {"method": family.name, "summary": family.summary, "source": family.source}
            output.print_json(facts | {"needs_audio": audio, "options": options})
            continue
        print(f"{family.name} ({family.source}{'; needs audio' if audio else ''})")
        print(f"  {family.summary}")
        if name is None:
            print(f"  Options: {', '.join(options)}\n")
        else:
            output.print_table(
                ("", f"{key}={one['default']}", f"{one['help']} Takes {one['takes']}.")
                for key, one in options.items()
            )
    if name is None and not as_json:
        print("`coverindex methods NAME` explains the options: --method NAME:OPTION=VALUE,...")
