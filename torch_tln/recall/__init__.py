"""From checked cues to answers: directly, or as one operator of a compiled graph."""
