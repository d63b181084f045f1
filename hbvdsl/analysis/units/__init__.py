"""Units of people, time and axes, inferred through arithmetic, converted where they meet, and checked."""
