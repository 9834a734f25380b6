"""One job from file to file: what all share, tone-mapping, and converting."""
