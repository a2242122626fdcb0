// Elements are built from nodes and text, never from markup, so a customer's name stays a name.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node[name] = value;
    else if (value !== null && value !== undefined && value !== false) node.setAttribute(name, value);
  }
  node.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

export const h = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Brings what is on the page into line with `wanted`, in place, so that focus and scrolling survive a refresh.
export function patch(parent, wanted) {
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) return parent.append(node);
    if (old.nodeName !== node.nodeName) return old.replaceWith(node);
    if (node.nodeType === Node.TEXT_NODE) return void (old.data !== node.data && (old.data = node.data));
    for (const { name } of [...old.attributes]) if (!node.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    Object.assign(old, { onclick: node.onclick, oninput: node.oninput });
    patch(old, [...node.childNodes]);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

export const pill = (tone, text) => h("span", { class: `pill ${tone}` }, text);
export const button = (text, onclick, attributes = {}) => h("button", { type: "button", onclick, ...attributes }, text);
export const card = (title, ...children) => h("section", { class: "card" }, h("h2", {}, title), children);
export const figures = (pairs) =>
  h("dl", { class: "figures" }, pairs.map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value))));

// A column is [heading, cell of a row, class]. On a phone each row is a block, whose cells bring their own labels.
export function table(label, columns, rows) {
  const head = h("tr", {}, columns.map(([heading, , style]) => h("th", { class: style, scope: "col" }, heading)));
  const body = rows.map((row) => h("tr", {}, columns.map(([heading, cell, style]) => h("td", { class: style, "data-label": heading }, cell(row)))));
  const region = { class: "scroll", role: "region", "aria-label": label, tabindex: 0 };
  return h("div", region, h("table", {}, h("thead", {}, head), h("tbody", {}, body)));
}

export function pager(page, isLast, go, words = `Page ${page}`) {
  return h("div", { class: "row" }, h("span", { class: "soft" }, words), h("div", { class: "actions" },
    button("Previous", () => go(page - 1), { disabled: page <= 1 }), button("Next", () => go(page + 1), { disabled: isLast })));
}
