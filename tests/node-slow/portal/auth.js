// The portal's own side of the manual's routes. A test leaves each user's IdP token in a file.
import { readFile } from "node:fs/promises";

export function currentIdpToken(user) {
  return readFile(`tokens/${user.id}.${user.organization}`, "utf8");
}
