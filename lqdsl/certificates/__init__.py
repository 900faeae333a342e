"""What multipliers prove: a lower bound, infeasibility, or a cost that falls for ever. All of it is checked."""
