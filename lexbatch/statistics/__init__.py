"""From sums to estimates: intervals, the summary, the stopping rule and exact values."""
