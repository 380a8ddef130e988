// The search box, and its list of what was found.

import { newestOnly } from "./ask.js";
import { button, byId, element } from "./theme.js";

export function startSearch(select) {
  const [input, list] = [byId("find-text"), byId("found")];
  const search = newestOnly("search");
  let [found, current, searching] = [[], 0, null];

  const choose = (one) => {
    search.forget();
    list.hidden = true;
    input.blur();
    select(one);
  };
  const show = () => {
    const rows = found.map((one, rank) => {
      const parts = [element("small", "", one.kind), element("span", "", one.label), element("small", "", one.about)];
      const row = button("", () => choose(one), ...parts);
      row.setAttribute("aria-current", rank === current);
      return element("li", "", row);
    });
    list.replaceChildren(...(rows.length ? rows : [element("li", "none", "Nothing has this name or id.")]));
    list.hidden = !input.value.trim();
  };
  const look = async () => {
    const answer = await search({ text: input.value });
    if (!answer) return;
    [found, current] = [answer, 0];
    show();
  };

  input.oninput = input.onfocus = () => (searching = look());
  input.onkeydown = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.key === "Escape") list.hidden = true;
    if (!step || !found.length) return;
    event.preventDefault();
    current = (current + step + found.length) % found.length;
    show();
  };
  byId("find").onsubmit = async (event) => {
    event.preventDefault();
    await searching;
    if (found.length) choose(found[current]);
  };
  document.addEventListener("click", ({ target }) => byId("find").contains(target) || (list.hidden = true));
}
