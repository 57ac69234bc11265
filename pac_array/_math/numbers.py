"""A little number theory."""

import functools


def ceil_div(a: int, b: int) -> int:
    """Return a / b, rounded up."""
    return -(-a // b)


def even_step(count: int, most: int) -> int:
    """Return the least step that covers `count` in as few steps as a step of `most` does.

    For example, 10 takes two steps of at most 8, so the result is 5. A `most` of 0 counts as 1.
    """
    return ceil_div(count, ceil_div(count, max(most, 1)))


def round_up(a: int, multiple: int) -> int:
    """Return the least multiple of `multiple` that is at least `a`."""
    return a + -a % multiple


@functools.lru_cache(maxsize=1024)
def prime_factors(n: int) -> tuple[int, ...]:
    """Return the prime factors of `n`, smallest first, with repeats."""
    factors = []
    prime = 2
    while prime * prime <= n:
        while n % prime == 0:
            factors.append(prime)
            n //= prime
        prime += 1 if prime == 2 else 2
    return (*factors, n) if n > 1 else tuple(factors)


def divisors(n: int) -> list[int]:
    """Return the divisors of `n`, smallest first."""
    found = {1}
    for prime in prime_factors(n):
        found |= {divisor * prime for divisor in found}
    return sorted(found)


def coprime_factors(n: int) -> tuple[int, ...]:
    """Return the powers of distinct primes whose product is `n`, those of larger primes first.

    For example, 360 gives (5, 9, 8).
    """
    primes = prime_factors(n)
    return tuple(prime ** primes.count(prime) for prime in sorted(set(primes), reverse=True))


def primitive_root(prime: int) -> int:
    """Return the least number whose powers are all the non-zero residues modulo a prime."""
    # The order of any other number is a proper divisor of prime - 1, so it divides one of these.
    orders = [(prime - 1) // factor for factor in set(prime_factors(prime - 1))]
    return next(g for g in range(1, prime) if all(pow(g, k, prime) != 1 for k in orders))
