// The portal's own sign-in, around the manual's Portal.tsx and Site.tsx. The form stays, so that the user can change
// while the frame is mounted.
import { StrictMode, useState } from "react";
import { createRoot } from "react-dom/client";
import { BrowserRouter } from "react-router";
import { Portal } from "./Portal";
import type { User } from "./Site";

function App({ firstUser }: { firstUser: User | null }) {
  const [user, setUser] = useState(firstUser);

  async function signIn(form: FormData) {
    const [id, organization] = String(form.get("login")).split(".");
    const headers = { "Content-Type": "application/json" };
    const response = await fetch("/sign-in", { method: "POST", headers, body: JSON.stringify({ id, organization }) });
    setUser(await response.json());
  }

  return (
    <BrowserRouter>
      <header>
        <p id="user">{user ? `${user.id}.${user.organization}` : "Nobody"}</p>
        <form action={signIn}>
          <input name="login" aria-label="Login" /> <button>Sign in</button>
        </form>
      </header>
      {user && <Portal user={user} onSignedOut={() => setUser(null)} />}
    </BrowserRouter>
  );
}

fetch("/me").then(async (response) => {
  const firstUser = await response.json();
  createRoot(document.querySelector("#root")!).render(
    <StrictMode>
      <App firstUser={firstUser} />
    </StrictMode>,
  );
});
