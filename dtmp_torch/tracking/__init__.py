"""From masks to answers: tracks, events and overlays. It knows results, and no solver."""
