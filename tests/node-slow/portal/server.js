// A partner's portal around the manual's routes.js. Usage: node server.js HOST PORT PEM CSP
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import express from "express";
import session from "express-session";
import { routes } from "./routes.js";

const [host, port, pemFile, policy] = process.argv.slice(2);
const random = () => randomBytes(24).toString("base64url");
const app = express();

app.use(session({ secret: random(), resave: false, saveUninitialized: false, cookie: { secure: true, sameSite: "lax" } }));

function describe({ user, csrfToken }) {
  return user ? { ...user, csrfToken } : null;
}

// This stands in for the IdP's login, and takes anyone's word.
app.post("/sign-in", express.json(), (request, response) => {
  request.session.regenerate(() => {
    request.session.user = { id: request.body.id, organization: request.body.organization };
    request.session.csrfToken = random();
    response.json(describe(request.session));
  });
});
app.get("/me", (request, response) => response.set("Cache-Control", "no-store").json(describe(request.session)));

app.post("/link", (request, response, next) => {
  console.log(`link asked for ${request.session.user?.id}.`);
  next();
});
app.use(routes);

// A page that a test has written, with the two values that the manual's first example needs.
app.get("/page", (request, response) => {
  const { user, csrfToken } = request.session;
  const html = readFileSync("page.html", "utf8");
  response.send(html.replace("{{ user_id }}", user.id).replace("{{ csrf_token }}", csrfToken));
});

app.use(express.static("public", { index: false }));
app.get("/{*path}", (request, response) => {
  response.set({ "Content-Security-Policy": policy, "Cache-Control": "no-store" });
  response.send(readFileSync("index.html", "utf8"));
});

const pem = readFileSync(pemFile);
createServer({ key: pem, cert: pem }, app).listen(port, host);
