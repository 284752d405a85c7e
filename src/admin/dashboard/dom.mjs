// Builds and updates elements. A string is only ever a text node or an attribute's value.

/**
 * @typedef {Node | string | false | null | undefined | Child[]} Child Falsy values are skipped.
 * @typedef {Record<string, string | number>} Attributes
 */

/**
 * @param {string} tag A tag name and optional classes, as in `p.note`.
 * @param {Child[]} children
 */
export function html(tag, ...children) {
  const [name = "", ...classes] = tag.split(".");
  const element = document.createElement(name);
  element.classList.add(...classes);
  element.append(...nodes(children));
  return element;
}

/** @type {(name: string, attributes: Attributes, ...children: Child[]) => SVGElement} */
export function svg(name, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, String(value));
  element.append(...nodes(children));
  return element;
}

/**
 * A decorative bar for a value that is also shown as text.
 * @type {(part: number, whole: number, tone?: string) => SVGElement}
 */
export function bar(part, whole, tone = "") {
  const percent = whole > 0 ? Math.min(Math.max(part / whole, 0), 1) * 100 : 0;
  const filled = svg("rect", { width: `${percent}%`, height: "100%" });
  return svg("svg", { class: `bar ${tone}`, "aria-hidden": "true" }, filled);
}

/** @type {(sentence: string) => Child} Renders text between backticks as code. */
export const prose = (sentence) =>
  sentence.split("`").map((text, index) => (index % 2 ? html("code", text) : text));

/** @type {(id: string) => HTMLElement} */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

export const input = (/** @type {string} */ id) => /** @type {HTMLInputElement} */ (byId(id));

/**
 * Changes only what differs, to preserve the text selection and a screen reader's position.
 * @type {(id: string, ...children: Child[]) => void}
 */
export const show = (id, ...children) => patch(byId(id), nodes(children));

/** @type {(parent: Element, wanted: Node[]) => void} */
function patch(parent, wanted) {
  for (const extra of [...parent.childNodes].slice(wanted.length)) extra.remove();
  for (const [index, node] of wanted.entries()) {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old instanceof Element && old.cloneNode().isEqualNode(node.cloneNode())) {
      patch(old, [...node.childNodes]);
    } else if (!old.isEqualNode(node)) old.replaceWith(node);
  }
}

/** @type {(child: Child) => Node[]} */
function nodes(child) {
  if (Array.isArray(child)) return child.flatMap(nodes);
  if (!child) return [];
  return [typeof child === "string" ? new Text(child) : child];
}
