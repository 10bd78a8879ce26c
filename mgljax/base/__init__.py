"""Argument checks, links, the frozen pytree and display. Nothing here knows a law."""
