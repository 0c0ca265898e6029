// What was typed into a form, kept in this browser for each user until they clear it.

import { recall, retain } from "../view/storage.js";

const MOST_DRAFTS = 20;
let key;
let drafts;

export function openDraftsOf(user) {
  key = `drafts-${user}`;
  drafts = new Map();
}

/** Another tab may have kept more. */
function reread() {
  drafts = new Map(recall("localStorage", key) ?? drafts);
  return drafts;
}

export function draftOf(form) {
  const values = new Map(reread().get(form));

  function save() {
    reread().delete(form);
    if (values.size) drafts.set(form, [...values]);
    retain("localStorage", key, [...drafts].slice(-MOST_DRAFTS));
  }

  return {
    has: (name) => values.has(name),

    /** Gives a control what was last typed under this name, and notes what is typed from now on. */
    keep(name, control) {
      const value = values.get(name);
      const isOffered = !control.options || [...control.options].some((option) => option.value === value);
      if (values.has(name) && isOffered) {
        if (control.type === "radio") control.checked = control.value === value;
        else control[control.type === "checkbox" ? "checked" : "value"] = value;
      }
      control.oninput = () => {
        values.set(name, control.type === "checkbox" ? control.checked : control.value);
        save();
      };
      return control;
    },

    clear() {
      values.clear();
      save();
    },
  };
}
