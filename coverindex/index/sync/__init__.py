"""Makes an index follow folders: `survey` looks, `matching` pairs, `plan` decides, `edits` acts."""
