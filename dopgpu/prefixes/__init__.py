"""Reading a sentence from left to right: the probability of each word, given the words before it."""
