// The box that says where a key goes, as it is typed and again whenever the ring changes.

import { causeOf, fetchPlace } from "./api.js";
import { fill, keepingSelection, part } from "./dom.js";
import { count } from "./format.js";

/** @import { Place, Pool } from "./api.js" */

const FALLBACKS_SHOWN = 4;

export class Locator {
  #form;
  #input;
  #pool;
  #onPlace;
  /** @type {number | undefined} The ring that the answer is for. */
  #fingerprint;
  /** Responses can arrive out of order, so only the one to the latest request is shown. */
  #questions = 0;

  /**
   * @param {HTMLElement} form
   * @param {string} pool
   * @param {(place: Place | undefined) => void} onPlace
   */
  constructor(form, pool, onPlace) {
    this.#form = form;
    this.#input = /** @type {HTMLInputElement} */ (part(form, "input"));
    this.#pool = pool;
    this.#onPlace = onPlace;
    form.addEventListener("input", () => this.#ask());
    form.addEventListener("submit", (event) => event.preventDefault());
  }

  /** @param {Pool} pool */
  update({ key, fingerprint, on_move }) {
    this.#input.placeholder = `A value of ${key}`;
    // A held key can come and go while the ring stays the same.
    if (fingerprint === this.#fingerprint && on_move !== "hold") return;
    this.#fingerprint = fingerprint;
    void this.#ask();
  }

  async #ask() {
    const [key, question] = [this.#input.value, ++this.#questions];
    let place, texts;
    try {
      place = key === "" ? undefined : await fetchPlace(this.#pool, key);
      texts = describe(place);
    } catch (error) {
      this.#fingerprint = undefined;
      texts = { ".owner": "", ".fallbacks": `Could not locate it: ${causeOf(error)}.` };
    }
    if (question !== this.#questions) return;
    keepingSelection(() => fill(this.#form, texts));
    this.#onPlace(place);
  }
}

/** @param {Place | undefined} place */
function describe(place) {
  if (!place?.upstream) {
    return { ".owner": "", ".fallbacks": place ? "It goes nowhere: the ring is empty." : "" };
  }
  const shown = place.fallbacks.slice(0, FALLBACKS_SHOWN).join(", ");
  const more = place.fallbacks.length - FALLBACKS_SHOWN;
  const rest = more > 0 ? ` and ${count(more)} more` : "";
  return {
    ".owner": `${place.held ? "Held at" : "Goes to"} ${place.upstream}`,
    ".fallbacks": shown ? `Falls back to ${shown}${rest}` : "No fallback",
  };
}
