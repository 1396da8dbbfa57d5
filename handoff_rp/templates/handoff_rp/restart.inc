{% load i18n %}{% comment %}
In a frame of the embed script, this puts a button that asks the script for a new handoff in the place of the page's own way on.
{% endcomment %}{% if ancestors %}<script data-cfasync="false" data-label="{% if has_ended %}{% translate 'Sign in again' %}{% else %}{% translate 'Try again' %}{% endif %}">
{
  const button = document.createElement("a");
  Object.assign(button, { className: "button primary", href: "#", textContent: document.currentScript.dataset.label });
  addEventListener("message", ({ source, origin, data }) => {
    if (source !== parent || data?.handoff !== "hello" || !data.mayRestart || button.isConnected) return;
    button.onclick = (event) => {
      event.preventDefault();
      parent.postMessage({ handoff: "restart" }, origin);
    };
    const wayOn = document.getElementById("way-on");
    if (wayOn) wayOn.replaceWith(button);
    else (document.querySelector("main") ?? document.body).append(button);
  });
}
</script>{% endif %}
