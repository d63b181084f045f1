-- Copy this file to ~/.config/nvim/plugin/. It needs Neovim 0.8 or later.
vim.filetype.add({ extension = { hbv = "hbv" } })

vim.api.nvim_create_autocmd("FileType", {
  pattern = "hbv",
  callback = function()
    vim.bo.commentstring = "# %s"
    vim.lsp.start({ name = "hbvdsl", cmd = { "hbvdsl", "lsp" } })
  end,
})
