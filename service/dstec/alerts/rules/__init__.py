"""The rules: each says whether one kind of trouble holds now."""
