" Copy this file to ~/.config/nvim/syntax/, or to ~/.vim/syntax/ for Vim.
syntax match Statement /^\a\+/
syntax keyword Keyword if then else match and or not for in at total fraction probability move scale to by each
syntax keyword Keyword column as where ignoring cumulative summed survival hazard ratio partitioned capped after limited noise when until once
syntax keyword Constant everyone outside compartment
syntax match Number /\<\d[0-9_]*\.\?\d*\([eE][+-]\?\d\+\)\?%\?/
syntax match Function /\k\+\ze(/
syntax match Operator /->\|\~/
syntax match String /"[^"]*"/
syntax match Comment /#.*/
