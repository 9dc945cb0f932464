"""A campaign: scenarios handed out to workers, their results gathered and judged."""
