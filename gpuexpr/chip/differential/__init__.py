"""Each row's difference between two sides, the noise that it is judged against, and the call that follows."""
