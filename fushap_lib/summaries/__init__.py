"""What a partial site hands over in place of its rows, and the brief that asks for it."""
