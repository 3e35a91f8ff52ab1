"""The proximal bundle method."""
