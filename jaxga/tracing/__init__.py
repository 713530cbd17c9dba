"""From a user's Python function to compiled programs: traces, formulas, meshes, and the store of programs."""
