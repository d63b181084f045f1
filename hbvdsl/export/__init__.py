"""A checked model in other forms: LaTeX, SBML and a listing of the IR."""
