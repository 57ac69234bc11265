"""The public calls. They check their arguments once, and delegate."""
