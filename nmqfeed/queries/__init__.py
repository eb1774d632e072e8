"""Answers from the ledger: a module for each kind of question.

Each answer is a record in `answers`. The commands print from those, and `json_forms` turns them into JSON.
"""
