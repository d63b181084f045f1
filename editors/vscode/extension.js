const { workspace } = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

exports.activate = () => {
  const command = workspace.getConfiguration("hbvdsl").get("command");
  const documentSelector = [{ scheme: "file", language: "hbv" }];
  client = new LanguageClient("hbvdsl", "hbvdsl", { command, args: ["lsp"] }, { documentSelector });
  return client.start();
};

exports.deactivate = () => client?.stop();
