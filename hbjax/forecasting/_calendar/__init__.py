"""The one model behind `outlook`, and how it answers. docs/trust.md has its formulas."""
