// The form that asks for the admin token.

import { signIn, Unauthorized } from "./api.mjs";
import { byId, input, show } from "./dom.mjs";
import { sentence } from "./format.mjs";

/** Shows the form in place of the panels, and reloads the page once the token is accepted. */
export function askForToken() {
  document.body.className = "signed-out";
  show("trouble");
  input("token").focus();
  byId("sign-in").onsubmit = async (event) => {
    event.preventDefault();
    show("sign-in-failure");
    try {
      await signIn(input("token").value.trim());
      // The old address may have a wrong password in it.
      location.replace(location.origin + location.pathname);
    } catch (error) {
      const message = /** @type {Error} */ (error).message;
      show("sign-in-failure", error instanceof Unauthorized ? WRONG : sentence(message));
      input("token").select();
    }
  };
}

const WRONG = "That is not the token. Try again.";
