"""Made-up lyrics."""

import random

from coverindex.words.transcript import Line, Transcript

LANTERN = """\
The copper lantern rattles on a rusty ferry rail
My cousin sells umbrellas to the captain of the mail
We counted seven herons by the marmalade canal
And traded all our buttons for a ticket to the carnival
Oh paddle me to Tuesday with a ladle for an oar
The walrus keeps the ledger and the otter minds the store
A biscuit in my pocket and a compass made of clay
Will carry me past midnight to the orchard by the bay"""

ENGINE = """\
Nobody told the plumber that the moon was out of stock
He parked his purple tractor underneath the village clock
His daughter plays the tuba for a row of sleepy geese
While grandma knits a engine out of gravel and of fleece
So whistle down the chimney when the kettle starts to snore
I left my woollen trombone on the laundromat floor
The postman wears a pumpkin and the mayor rides a broom
And all the frozen daisies hold a meeting in my room"""


def timed(text, start=0.0, seconds=5.0):
    lines = enumerate(text.splitlines())
    return Transcript(
        tuple(Line(line, start + n * seconds, start + (n + 1) * seconds) for n, line in lines)
    )


def misheard(text, share, seed=0):
    """The text with a share of its words replaced by nonsense."""
    chance = random.Random(seed)
    return "\n".join(
        " ".join(nonsense(chance) if chance.random() < share else word for word in line.split())
        for line in text.splitlines()
    )


def nonsense(chance):
    return "".join(chance.choice("bdfgklmnprstvz") + chance.choice("aeiou") for _ in range(3))
