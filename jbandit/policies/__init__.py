"""What a learner plays. A policy is an array `[H, k, d, ...]`, with any seeds last."""
