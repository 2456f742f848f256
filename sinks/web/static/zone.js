// The choice between UTC and the reader's own time, which the browser remembers.

import { byId } from "./dom.js";
import { inLocalTime } from "./format.js";

byId("zone").value = inLocalTime ? "local" : "utc";
byId("zone").addEventListener("change", ({ target }) => {
  localStorage.setItem("dropvote-times", target.value);
  location.reload();
});
