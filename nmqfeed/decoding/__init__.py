"""What is the same for every format: inflate, unwrap, split, count and judge."""
