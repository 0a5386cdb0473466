"""One plan judged under several loads."""
