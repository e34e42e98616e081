"""One chain: what it asks of a source, how it tunes, and how it is searched and audited."""
