// Builds DOM elements and formats small texts. A string among the children always becomes text, never markup.

// Sets a node's attributes and appends its children, skipping empty ones. Returns the node.
function populate(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat(2).filter((child) => child || child === 0));
  return node;
}

// Creates an HTML element. `selector` is a tag with its classes, such as "td.number".
function html(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  return populate(document.createElement(tag), classes.length ? { class: classes.join(" ") } : {}, children);
}

function svg(tag, attributes, ...children) {
  return populate(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

// A route says which view and filters are shown. It is kept as query parameters in the URL's hash.
const routeToHash = (route) => `#${new URLSearchParams(Object.entries(route).filter(([, value]) => value))}`;
const currentRoute = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

function link(selector, route, ...children) {
  return populate(html(selector), { href: routeToHash(route) }, children);
}

function withAttributes(node, attributes) {
  return populate(node, attributes, []);
}

// Builds a table from its header and rows of cells. `isText` marks a table of words, not numbers.
function table(header, rows, isText = false) {
  const head = html("thead", html("tr", header.map((title) => html("th", title))));
  const body = html("tbody", rows.map((row) => html("tr", row.map((cell) => html("td", cell)))));
  return html("div.scrolls", html(isText ? "table.plain.words" : "table.plain", head, body));
}

const formatInteger = (count) => count.toLocaleString("en");
const formatCount = (count, noun) => `${formatInteger(count)} ${noun}${count === 1 ? "" : "s"}`;
const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const withSpaces = (name) => name.replaceAll("_", " ");
const withoutNulls = (values) => values.filter((value) => value !== null && value !== undefined);
const small = (text) => text && html("small", text);
