"""All that follows an attempt which did not pass. An easy solve runs none of it."""
