"""Array sizes that FFTs like."""


def fast_length(minimum: int) -> int:
    """The least even length from ``minimum`` on with no prime factor above 5."""
    # scipy.fft.next_fast_len does this too, but its import would slow the first sample.
    odd_parts = (3**threes * 5**fives for threes in range(8) for fives in range(6))
    return min(odd << max(1, (-(-minimum // odd) - 1).bit_length()) for odd in odd_parts)
