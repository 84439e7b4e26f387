// Changes the document in place, so that focus, selection and scrolling survive an update.

/**
 * A copy of the template with this id.
 * @param {string} id
 */
export function instantiate(id) {
  const template = /** @type {HTMLTemplateElement} */ (document.getElementById(id));
  const copy = document.importNode(template.content, true);
  return /** @type {HTMLElement} */ (copy.firstElementChild);
}

/**
 * @param {ParentNode} root
 * @param {string} selector
 */
export function part(root, selector) {
  return /** @type {HTMLElement} */ (root.querySelector(selector));
}

/**
 * Names and keys enter the page only through here, as text, so they cannot inject markup.
 * @param {Element} element
 * @param {string} text
 */
export function setText(element, text) {
  const node = element.firstChild;
  if (!(node instanceof Text)) element.append(text);
  else if (node.data !== text) node.data = text;
}

/**
 * @param {ParentNode} root
 * @param {Record<string, string>} texts By selector.
 */
export function fill(root, texts) {
  for (const [selector, text] of Object.entries(texts)) setText(part(root, selector), text);
}

/** @typedef {"good" | "bad" | "warning" | "changing" | "idle"} Tone A colour and a sign. */

/**
 * @param {HTMLElement} element
 * @param {{ label: string, tone: Tone }} state
 */
export function setState(element, { label, tone }) {
  setText(element, label);
  element.dataset.tone = tone;
}

/**
 * Runs `update`, and puts the selection back if it was in text that changed or moved.
 * @param {() => void} update
 */
export function keepingSelection(update) {
  const selection = getSelection();
  if (!selection?.anchorNode || !selection.focusNode || selection.isCollapsed) return update();
  const { anchorNode, anchorOffset, focusNode, focusOffset } = selection;
  update();
  const moved = selection.anchorNode !== anchorNode || selection.anchorOffset !== anchorOffset ||
    selection.focusNode !== focusNode || selection.focusOffset !== focusOffset;
  if (!moved || !anchorNode.isConnected || !focusNode.isConnected) return;
  /** @type {(node: Node, offset: number) => [Node, number]} */
  const within = (node, offset) =>
    [node, Math.min(offset, node instanceof Text ? node.length : node.childNodes.length)];
  selection.setBaseAndExtent(...within(anchorNode, anchorOffset), ...within(focusNode, focusOffset));
}

/**
 * Children that each keep their view for as long as their key is in the list.
 * @template {{ element: Element }} View
 */
export class KeyedList {
  /** @type {Map<string, View>} */
  views = new Map();
  #parent;
  #create;

  /**
   * @param {Element} parent The list follows the children that it has already.
   * @param {(key: string) => View} create
   */
  constructor(parent, create) {
    this.#parent = parent;
    this.#create = create;
  }

  /**
   * @template Item
   * @param {Item[]} items
   * @param {(item: Item) => string} keyOf
   * @param {(view: View, item: Item, index: number) => void} show
   */
  update(items, keyOf, show) {
    const old = this.views;
    this.views = new Map();
    items.forEach((item, index) => {
      const key = keyOf(item);
      const view = old.get(key) ?? this.#create(key);
      old.delete(key);
      this.views.set(key, view);
      show(view, item, index);
    });
    old.forEach((view) => view.element.remove());

    let cursor = this.#parent.lastElementChild;
    /** @type {Element | null} */
    let next = null;
    for (const { element } of [...this.views.values()].reverse()) {
      // Skip a misplaced element, so that only it has to move and not all those before it.
      if (cursor?.previousElementSibling === element) cursor = element;
      if (cursor === element) cursor = element.previousElementSibling;
      else this.#parent.insertBefore(element, next);
      next = element;
    }
  }
}
