"""The paper's claims, each with a fixed criterion and a computed verdict."""
