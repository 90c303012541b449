"""Growth curves: how a flood or a low flow of some rarity compares with the mean one, as fields."""
