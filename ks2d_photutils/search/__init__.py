"""How many sources there are: proposals, stop rules and significance."""
