"""What `demo`, `simulate` and `completeness` share: simulated observations, and what was found in them."""
